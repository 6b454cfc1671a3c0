"""Draw the tutorial's pictures from its proof.json, light.csv and heavy.csv."""

import matplotlib.pyplot as plt
import numpy as np

import bisimlqr as bl

figure, axes = plt.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
bl.report.plot_range(bl.load_proof("proof.json"), show="phase_margin", ax=axes)
figure.savefig("robot-margin.png", dpi=100)

figure, axes = plt.subplots(3, sharex=True, figsize=(7.5, 4.8), layout="constrained")
for name, label in ("light", "0.5 kg, 6 cm"), ("heavy", "0.9 kg, 11 cm"):
    time, position, tilt, volts = np.loadtxt(f"{name}.csv", delimiter=",", skiprows=1).T
    for ax, signal in zip(axes, (np.degrees(tilt), position, volts), strict=True):
        ax.plot(time, signal, label=label, linewidth=1)
axes[0].legend(frameon=False, ncols=2)
for ax, label in zip(axes, ("tilt (degrees)", "position (m)", "input (V)"), strict=True):
    ax.set_ylabel(label)
axes[0].set_title("The compiled float controller on two nonlinear robots, with noisy sensors")
axes[2].set(xlabel="time (s)", xlim=(0, time[-1]))
figure.align_ylabels()
figure.savefig("robot-run.png", dpi=100)
