"""Jobs for the scheduler's test. Their processes import this file, so it imports little."""

import os
import subprocess
import time


def sleeps_in_its_turn(turn):
    time.sleep(0.5)  # so that the other job has begun
    turn.take()
    began = time.monotonic()
    time.sleep(0.5)
    return {"began": began, "ended": time.monotonic(), "held": turn.seconds_held()}


def ticks(turn):
    began, times = turn.clock(), []
    while turn.clock() - began < 1.5:
        times.append(time.monotonic())
        time.sleep(0.01)
    return {"times": times}


def raises(turn):
    raise MemoryError


def dies_in_its_turn(turn):
    turn.take()
    os._exit(7)


def leaves_a_process(pipe, turn):
    subprocess.Popen(["sleep", "60"], pass_fds=[pipe.fileno()])
    return {}


def hangs_in_its_turn(turn):
    turn.take()
    time.sleep(600)
