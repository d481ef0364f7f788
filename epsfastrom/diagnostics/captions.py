"""The captions of the report's figures."""

BEFORE_AFTER = (
    "The bias of a measured position against pixel phase, which is where the star lies relative "
    "to the centre of its pixel. Left, the centroids that the build starts from; right, the final "
    "fits, on the same scale. The error quoted is half the peak-to-peak bias in the worst region. "
    "It allows for what noise could hide, so with few stars it exceeds the curves."
)
RESIDUALS = (
    "Position residuals of the well-exposed stars, in x against the x phase (blue) and in y "
    "against the y phase (orange). Dots are a sample of the measurements, symbols their weighted "
    "means in bins, and lines the estimated bias. SYS is its amplitude and RAND the scatter "
    "about it, in pixels. With uneven dithers the stars' mean positions absorb part of the bias, "
    "so the lines may exceed the symbols."
)
DENSITY = (
    "The distribution of the fitted phases of the well-exposed stars in x (blue) and y (orange). "
    "These exposures cannot show a bias in their residuals, but true phases are uniform, and a "
    "bias bunches the fitted ones. The band is the one-sigma counting noise. SYS is the amplitude "
    "of the bias, in pixels, that the phases imply or allow."
)
IMAGES = (
    "The part of {name} with the most stars, the catalogue drawn through that exposure's frame "
    "and ePSF, and the difference, all on one stretch. The model has the smooth sky of the "
    "residuals. Saturated and masked pixels are orange. A missed star stays in the residuals, as "
    "does a cosmic ray; a false one leaves a hole."
)
PROGRESS = (
    "Left, the scatter, the pixel-phase error with its uncertainty (band), and the change of the "
    "positions since the previous iteration. Right, the estimated bias in x in each ninth of the "
    "field, in the first iterations and the last."
)
EPSF = (
    "Left, contours of each fiducial ePSF, 0.2 dex apart, with the share of a centred star's flux "
    "that falls in its central pixel. Right, slices along x through fiducials of the middle row, "
    "and along y through those of the middle column."
)
SAMPLINGS = (
    "Each pixel of a star near the centre of the field samples the ePSF at one offset. Left, those "
    "offsets, which bunch into a pattern if positions are biased. Middle, the samplings within "
    "0.25 px of the slice, moved onto it along the model (line). Right, their departures from the "
    "model, with means in bins."
)
ERRORS = (
    "Left, the position error that each fit reports and, for stars measured more than once, the "
    "scatter found between exposures. Right, the quality of each fit: stars form a sequence, and "
    "blends, galaxies and cosmic rays lie above it. The magnitude is -2.5 log(flux), in the "
    "images' units. At most 8000 measurements are drawn."
)
STAR_CLASSES = (
    "The top row is for colour, or for the stars' own widths where those stand in for it, and the "
    "bottom row is for brightness. On the left is a slice through the change of the ePSF at the "
    "low (blue) and the high (orange) end of the range that its term covers. The other panels show "
    "the mean residuals of the quarter of the well-exposed stars at each end. Opposite waves mean "
    "that a bias with pixel phase is left, which the mean over all the stars would hide."
)
STABILITY = (
    "Top, for each exposure: how much sharper its stars are than the ePSF (differences within the "
    "band are negligible), the amplitude of the trend in its residuals, and its plate scale. "
    "Bottom, those trends, a line per exposure, and the scatter against phase. In the first five "
    "panels an exposure whose PSF differs is orange. Sharpness and amplitude are measured before "
    "any correction of the ePSF for single exposures."
)
DITHERS = (
    "The offsets of the exposures at the centre of the field, and the same with whole pixels "
    "removed. The more evenly they cover the pixel (grey), the better the ePSF is determined. "
    "Distortion and rotation give other phases elsewhere in the field."
)
DISTORTION = (
    "Top, the correction from each chip's pixels to the catalogue's frame, less a shift, turn and "
    "scale, and the part of it that no cubic follows. Bottom, the mean residuals that remain. A "
    "trend with position is distortion that was not solved, and one with magnitude is lost charge. "
    "Close dithers hide both in the stars' means."
)
VARIABILITY = (
    "Top, the scatter of each star's light curve against its magnitude, with the median of the "
    "reported errors (line). Stars flagged as variable are orange. Below, the light curves of the "
    "six with the highest variability. The magnitude is -2.5 log(flux), in the images' units."
)
COLOR_MAGNITUDE = (
    "The colours and magnitudes of the stars with a S/N above 5 in both filters, from their fluxes "
    "in the images' units. Poor fits and extended sources are left out. Stars flagged as variable "
    "are orange."
)
