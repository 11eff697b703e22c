"""Regenerate the problem folders in models/. Their README files are kept. Usage: python inference/make_models.py"""

from pathlib import Path

from study.weather import write_weather

from pdode_pyro.scenarios.bottleneck import bottleneck
from pdode_pyro.scenarios.corridor import corridor
from pdode_pyro.scenarios.crossing import crossing
from pdode_pyro.scenarios.grid13 import example

MODELS = Path(__file__).resolve().parents[1] / "models"


def main() -> None:
    for name, make in {"two-links": bottleneck, "grid13": example, "corridor": corridor, "crossing": crossing}.items():
        scenario = make()
        scenario.save(MODELS / name)
        print(f"{name}: queues add {scenario.run['delay_share']:.0%} to travel time", *scenario.run["warnings"])
    write_weather(MODELS / "weather")


if __name__ == "__main__":
    main()
