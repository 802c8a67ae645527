"""The device benchmark: an accelerator's results against the CPU's, and its speed and memory.

command     the options, what is printed, and the JSON file
parts       the batches that are fitted
jobs        what is measured of each
peers       scikit-learn's mixture, plain EM, and the device's bandwidth
schedule    processes that compile side by side, and take turns to be timed
"""
