"""Why learn as a fleet, and whether a meta-gain adapts better."""

import numpy as np
from bisimlqr_learning import Maml, ZerothOrder
from matplotlib.figure import Figure

import bisimlqr as bl

figure = Figure((9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
fleet, unseen = bl.sample("pendulum", 64, rng=0), bl.sample("pendulum", 1000, rng=1)
shared = bl.optimize(fleet).gain

# The noise of one estimate, with the same 64 plants taken in fleets of each size.
sizes, estimator, rng = [1, 4, 16, 64], ZerothOrder(samples=10), np.random.default_rng(0)
variances = []
for size in sizes:
    errors = []
    for some in (fleet[start : start + size] for start in range(0, 64, size)):
        truth = bl.evaluate(some, shared).mean_gradient
        errors += [estimator.estimate(some, shared, rng) - truth for _ in range(20)]
    variances.append(np.square(errors).sum(axis=(1, 2)).mean())
print(f"The variance falls as N^{np.polyfit(np.log(sizes), np.log(variances), 1)[0]:.1f}.")
left.loglog(sizes, variances, "o-", label="measured")
left.loglog(sizes, variances[-1] * sizes[-1] / np.array(sizes), "k:", label="1/N")
left.set(xlabel="plants in the fleet, N", ylabel="variance of the gradient's estimate")
left.legend(frameon=False)

# Unseen plants, before and after one gradient step of their own.
maml = Maml(inner_step=0.5)
meta = bl.optimize(fleet, maml, initial_gain=shared)
assert meta.status == "converged"
gains = {"mean-cost gain": shared, "meta-gain": meta.gain}
for label, gain in gains.items():
    stable = np.isfinite(bl.evaluate(unseen, gain).costs)
    after = maml.adapted(bl.evaluate(unseen[stable], gain))
    kept = np.isfinite(after.costs)
    print(
        f"{label}: {stable.sum()} stable before the step and {kept.sum()} after, which then "
        f"cost {after.costs[kept].mean():.3f} on average, with a median loss of "
        f"{np.median(after.ratios[kept]) - 1:.0%}."
    )
    losses = np.sort(100 * (after.ratios[kept] - 1))
    right.semilogx(losses, np.arange(1, len(losses) + 1) / len(unseen), label=label)
right.set(xlabel="loss against own best after one step (%)", ylabel="share of 1,000 unseen plants")
right.legend(frameon=False)
figure.savefig("learning.png", dpi=120)
