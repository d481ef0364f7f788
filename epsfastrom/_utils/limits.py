"""Sizes beyond which input is refused before memory is taken. All lie well above real use."""

MAX_IMAGE_PIXELS = 2**30
MAX_OVERSAMPLING = 32
MAX_FIDUCIALS_PER_AXIS = 64
MAX_EPSF_VALUES = 2**27
"""Values in all the tables of one ePSF grid."""

MAX_BUILD_RADIUS = 32
MAX_BUILD_FIDUCIALS = 225
MAX_BUILD_TABLE_WIDTH = 201
"""Points along one side of a table that is solved for."""

MAX_UNKNOWNS = 2_000_000
"""Values in all the tables that one build solves for."""

MAX_SKY_RADIUS = 200
MAX_THREADS = 1024
