source: konomi_regions
sites: ${by_profile:600,2000,2000}
# The paper's 100 sites leave an MSPE uncertain by a seventh.
held_out: ${by_profile:200,1000,100}
