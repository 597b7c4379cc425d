"""How many servers to staff at each arrival rate?

The queue is simulated with Ciw. It is an M/M/c queue, so the Erlang C formula knows the answer,
and the table shows it beside the study's. The staffing levels are compared on the same customers
(common random numbers).
"""

import ciw
import numpy as np

import botorch_crs as crs

SERVERS = [1, 2, 3, 4, 5, 6, 7, 8]
RATES = [0.25, 0.8, 1.55, 2.3, 3.1, 3.9]  # arrivals per hour; a service takes an hour on average
WAITING_COST = 2.0  # per customer-hour in the queue; a server costs 1 per hour
WARM_UP, CUSTOMERS = 50, 400


def simulate(servers: int, rate: float, rng: np.random.Generator) -> float:
    """The cost per hour of staffing and waiting, from one run."""

    def exponential(mean: float) -> ciw.dists.Distribution:
        # Ciw's own distributions draw in the order of events, which depends on the staffing.
        # Times drawn in advance give every staffing level the same customers.
        return ciw.dists.Sequential(rng.exponential(mean, 2 * CUSTOMERS).tolist())

    network = ciw.create_network(
        arrival_distributions=[exponential(1 / rate)],
        service_distributions=[exponential(1.0)],
        number_of_servers=[servers],
    )
    queue = ciw.Simulation(network)
    queue.simulate_until_max_customers(WARM_UP + CUSTOMERS)
    waits = [
        record.waiting_time for record in queue.get_all_records() if record.id_number > WARM_UP
    ]
    return servers + WAITING_COST * rate * float(np.mean(waits))


def main() -> None:
    can_keep_up = np.greater.outer(SERVERS, RATES)
    space = crs.Space(arms=SERVERS, contexts=RATES, feasible=can_keep_up)
    study = crs.Study(space, direction="minimize", common_random_numbers=True, seed=0)
    result = study.optimize(simulate, budget=300)

    cost, best = crs.problems.Staffing(SERVERS, RATES, WAITING_COST).means.min(0)
    table = result.to_frame().rename(columns={"context": "rate", "arm": "servers", "mean": "cost"})
    table["Erlang C servers"], table["Erlang C cost"] = np.take(SERVERS, best), cost
    print(table.to_string(index=False, float_format="{:.2f}".format))
    print(f"\nPosterior probability that all {len(RATES)} are right: {result.pcs_joint:.2f}")
    print("Servers for rates 1.0 and 3.0, which were never simulated:", result.policy([1.0, 3.0]))


if __name__ == "__main__":
    main()
