dataset: cleveland_soil
coords: [easting, northing]
response: resistivity
covariates: [easting, northing]
held_out_box: [0.58, 0.94, 2.35, 3.05]
sites: ${by_profile:600,3000,null}
