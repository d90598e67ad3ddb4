"""Finds kept work: what one test computes and leaves in an object, so that later tests do not compute it again."""
