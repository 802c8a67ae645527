"""The shared numerics: one conditioning kernel, the flagging rules, the updates and one loop."""
