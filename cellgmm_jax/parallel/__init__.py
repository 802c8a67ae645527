"""Many fits at once, on the cores of one machine or the devices of a mesh."""
