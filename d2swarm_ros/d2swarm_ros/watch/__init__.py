"""The ground station, `d2swarm watch`, and the beacon that each drone sends it."""
