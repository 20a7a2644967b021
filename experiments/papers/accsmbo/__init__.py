"""AccSMBO (Cheng et al., 2019)."""
