"""Inference that computes every distinct vector once.

Equal inputs give equal outputs, and most of a feature map repeats: empty road within a map, and
whatever a higher threshold leaves untouched between maps. So a batch of maps is kept as a table
of distinct vectors and one id a pixel, and a layer runs once for each distinct window of ids.
That is exact, and holds for any config, receiver and number of sensors.
"""
