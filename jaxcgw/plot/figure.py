"""Making and saving figures, with no window and no global state."""

import io

from matplotlib.figure import Figure

from jaxcgw.support.files import PathLike, atomic_write, file_format

_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")


def new_figure(width: float = 8.0, height: float = 4.5) -> Figure:
    """An empty figure that lays itself out. Sizes are in inches."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def picture_format(path: PathLike) -> str:
    """The format that a file's ending names."""
    return file_format(path, _FORMATS, "draw")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure to a file. A failure leaves any old file as it was.

    Args:
        figure: Any Matplotlib figure.
        path: The file. Its ending gives the format: .png, .pdf, .svg, .eps, .jpg or .jpeg.

    Raises:
        ValueError: If the ending is none of those, or the folder is missing or cannot be written in.
        OSError: If the writing fails, as on a full disk.

    Examples:
        >>> from pathlib import Path
        >>> freqs = np.linspace(99.9, 100.1, 201)
        >>> cgw.plot.save_figure(cgw.plot.spectrum(freqs, np.sinc(50 * (freqs - 100))), "line.png")
        >>> Path("line.png").exists()
        True
    """
    ending, picture = picture_format(path), io.BytesIO()
    with atomic_write(path) as file:
        # The JPEG encoder writes straight to a real file's descriptor, and overlooks a short write.
        figure.savefig(picture, format=ending)
        file.write(picture.getbuffer())
