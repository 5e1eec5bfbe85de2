"""`gof`: whether data sets that are simulated from a fit look like the one observed."""
