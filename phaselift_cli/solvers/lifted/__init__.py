"""The convex algorithms on the lifted tensor."""
