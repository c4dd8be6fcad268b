dataset: heaton_simulated
coords: [lon, lat]
response: temp
split: split
sites: ${by_profile:2000,null,null}
held_out: ${by_profile:1000,null,null}
