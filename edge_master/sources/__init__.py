"""Where frames come from: files, which give every frame, and cameras, which give the newest."""
