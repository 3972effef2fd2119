# How much CPU the components may spend. It is lowered while frames queue up.
float64 share  # of the work that the settings ask for; 1 is all
