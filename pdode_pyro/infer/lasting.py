"""What the windows of a long horizon have in common, so that their errors add up as they should.

A draw of the guide is a draw of the prior and of the sampling error, less what the counts would reveal of them. That is
the error that the window's estimate would have if the truth were that draw. A pair's level, a counter's gain and a busy
day are the same in all windows. So with the same random numbers for those, the draws of all windows together have the
law of their joint error.
"""

from dataclasses import dataclass
from zlib import crc32

import numpy as np

from pdode_pyro.arrays import Floats
from pdode_pyro.model.counts import CountLikelihood
from pdode_pyro.model.handlers import Site
from pdode_pyro.model.likelihood import first_factor
from pdode_pyro.model.metric import Metric


def _lasts(site: Site, counts: CountLikelihood) -> bool:
    """Whether a site has no axis of intervals, cells or other observations."""
    timed = [len(counts.cells), *(len(part.values) for part, _ in counts.data.others)]
    if len(site.shape) > 1:
        return site.shape[-1] not in (len(counts.starts), counts.warmup, *timed)
    return site.size == 1 or site.size not in (len(counts.starts), *timed) or site.size == len(counts.pairs)


@dataclass(frozen=True)
class Lasting:
    """The random numbers that all windows of a fit share."""

    seed: int

    def impose(self, metric: Metric, white: Floats, first: int) -> None:
        """Put them into the (size + means, pairs) noise of the mirrored pairs of draws from number ``first``."""
        model, counts = metric.jacobian.model, metric.jacobian.model.counts
        # Windows may differ in their counters and routes, so a site with a number for each such link goes by the link.
        links = counts.design.choice_links.numpy(), counts.data.times.links, counts.data.counted.links
        of_size, n_links = {len(some): some for some in links}, len(counts.step.link_delay)
        sites = [site for site in model.sites.values() if _lasts(site, counts)]
        busy = np.zeros(len(metric.sampling))
        busy[: len(counts.cells)] = first_factor(counts.law, metric.jacobian.values.loadings).numpy()
        busy = metric.sampling.whitened(busy)
        busy /= np.linalg.norm(busy) + 1e-300
        for pair, column in enumerate(white.T, first):
            for site in sites:
                rng = np.random.default_rng([self.seed, pair, crc32(site.name.encode())])
                by_link = len(site.shape) == 1 and site.size in of_size
                column[site.part] = (
                    rng.normal(size=n_links)[of_size[site.size]] if by_link else rng.normal(size=site.size)
                )
            sampling = column[model.size :]
            sampling += busy * (np.random.default_rng([self.seed, pair]).normal() - busy @ sampling)
