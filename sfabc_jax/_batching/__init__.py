"""Many runs and problems in one program: vmap, chunks, devices and padding."""
