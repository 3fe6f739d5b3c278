"""The public model classes and their fits: typed and documented, over the layers below."""
