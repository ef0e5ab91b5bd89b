"""Forward search, its validation, performance statistics and the size rule."""
