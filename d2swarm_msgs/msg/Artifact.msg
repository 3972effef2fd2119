# A whole file that a component wants kept in the run folder, such as a map.
string name  # a plain file name
uint8[] data
