# Asks every component to publish what it holds back, because the run is being saved.
int64 number
