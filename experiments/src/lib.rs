//! Dig a coronagraph's dark hole in as few frames as possible.
