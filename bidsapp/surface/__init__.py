"""Private: closed triangle meshes."""
