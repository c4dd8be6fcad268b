"""Devices, hosts, memory, the cache, sharding and small factorisations."""
