"""How the robust intervals compare with the uniform ones, and with their own at a higher level."""

import numpy as np

from bench import gaussian, harness

SETTINGS, DRAWS, LEVELS = 10, 100, (0.9, 0.95)


def compare(kind, q):
    """For each interval for x: how far it sticks out of the 95% one, its width, and uniform's."""
    rng, rows = np.random.default_rng([1, q]), []
    for _ in range(SETTINGS):
        setting = gaussian.build(kind, gaussian.random_numbers(rng, q))
        fits = setting.fits(rng.normal(size=(DRAWS, q)))
        (low, high), wider = (np.asarray(fits.confidence_interval(level)) for level in LEVELS)
        uniform = np.asarray(fits.confidence_interval(LEVELS[0], method="uniform"))
        outside = np.maximum(wider[0] - low, 0) + np.maximum(high - wider[1], 0)
        rows.append([outside, high - low, uniform[1] - uniform[0]])
    return np.swapaxes(rows, 0, 1)


if __name__ == "__main__":
    harness.start()
    print("| Set | q | Not nested | By: median, most | Width against uniform: mean, least |")
    for kind, q in [("orthant", 10), ("box", 6), ("degenerate", 6)]:
        outside, width, uniform = compare(kind, q)
        share = outside[outside > 1e-9 * width] / width[outside > 1e-9 * width]
        by = f"{np.median(share):.1%}, {share.max():.1%}" if share.size else ""
        ratios = [a.sum() / b.sum() for a, b in zip(width, uniform, strict=True) if b.any()]
        print(
            f"| {kind} | {q} | {share.size / width.size:.2%} | {by} | "
            f"{np.mean(ratios):.3f}, {min(ratios):.3f} |",
            flush=True,
        )
