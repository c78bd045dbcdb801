import govern


class Scenario(govern.Scenario):
    level_m: float = 1.0


def build(scenario: Scenario) -> govern.Design:
    return govern.Design(
        govern.linear_loop(([[0.5]], [[0.5]], [[-1]], [[1]]), -0.5, 0.5, period=1),
        start=[0],
        target=[scenario.level_m],
        duration=20,
        arrival=lambda s: 0.01 - abs(s.x - s.target),
        governor=govern.LinearGovernor(),
    )
