dataset: argo2016
coords: [lon, lat]
lonlat: true
response: temp100
split: split
sites: ${by_profile:2000,null,null}
held_out: ${by_profile:1000,null,null}
