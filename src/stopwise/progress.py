"""Progress bars, on stderr."""

from tqdm import tqdm


def progress_bar(label: str, total: float, shown: bool, done: int = 0) -> tqdm:
    layout = "{desc:<10} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}{postfix}"
    return tqdm(desc=label, total=total, initial=done, disable=not shown, bar_format=layout, mininterval=0.5)
