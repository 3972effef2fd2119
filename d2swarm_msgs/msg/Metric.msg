# One point of a curve in the report.
int64 t_ns
string name  # the curve's title, with its unit
float64 value
