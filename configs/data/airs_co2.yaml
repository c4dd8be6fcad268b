dataset: airs_co2_2003_05
coords: [lon, lat]
lonlat: true
response: co2
sites: ${by_profile:4000,null,null}
held_out: ${by_profile:500,5000,5000}
