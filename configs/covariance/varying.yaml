model: varying
