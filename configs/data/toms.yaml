# Your own table of TOMS Level 2 ozone, with the columns lon, lat and ozone.
file: ???
coords: [lon, lat]
lonlat: true
response: ozone
sites: ${by_profile:4000,null,null}
held_out: ${by_profile:500,5000,5000}
