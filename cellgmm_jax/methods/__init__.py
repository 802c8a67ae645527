"""The fitting methods: each is a start, a flagging rule and an update on the shared loop."""
