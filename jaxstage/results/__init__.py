"""Words for results, shared by Python, the command and the plots."""
