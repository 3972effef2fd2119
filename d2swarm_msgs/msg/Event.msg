# Something that the user should know.
int64 t_ns
uint8 level  # 0 information, 1 warning, 2 error
string kind  # a short tag that groups events
string text
