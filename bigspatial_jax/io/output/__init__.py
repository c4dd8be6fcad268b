"""What writing needs of each format, and how an earlier output is recognised."""
