"""File formats. Nothing here knows of a particular data set or experiment."""
