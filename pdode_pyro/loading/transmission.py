"""The link transmission model, compiled.

What enters a pipe during one step is a well-mixed *parcel*, and parcels leave in the order they came. The whole state
of a pipe's exit is then one number, its *front*: the entry time, in steps, of the traffic now leaving.
"""

import numpy as np

from pdode_pyro.arrays import Floats, Ints
from pdode_pyro.compiled import compiled
from pdode_pyro.loading.layout import EXIT, Layout, Routes
from pdode_pyro.loading.limits import Limits

NO_ROW = -1
NOTHING, OWN_EXIT = -2, -1  # what holds up a pipe, besides a full link ahead
CLOSED = 1e-6  # vehicles of room below which a link takes nothing, so that a gridlock comes to a full stop
TINY = 1e-10  # vehicles
NEARLY_EMPTY = 0.01  # vehicles on the whole network


@compiled(error_model="numpy")
def _share_supply(
    net: Layout,
    junction: int,
    entered: Floats,
    turning: Floats,
    claim: Floats,
    now: Floats,
    goal: Floats,
    room: Floats,
    rate: Floats,
    held_by: Ints,
) -> None:
    """Cut back ``goal``, the fronts that the incoming pipes would reach, to what the ``room`` ahead allows.

    All pipes advance together at rates in proportion to their ``claim``, and each stops when its leading traffic needs
    a full link. With a constant mix of turns this is the node model of Tampère et al. (2011) with those priorities.
    """
    first, last = net.in_start[junction], net.in_start[junction + 1]
    while True:
        for o in range(net.out_start[junction], net.out_start[junction + 1]):
            rate[net.out_pipes[o]] = 0.0
        advance = np.inf
        for i in range(first, last):
            a = net.in_pipes[i]
            while now[a] < goal[a]:
                parcel = int(np.floor(now[a]))
                volume = entered[parcel + 1, a] - entered[parcel, a] if parcel >= 0 else 0.0
                end = min(parcel + 1.0, goal[a])
                if volume * (end - now[a]) <= TINY:
                    now[a] = end
                    continue
                for turn in range(net.turn_start[a], net.turn_start[a + 1]):
                    b = net.turn_to[turn]
                    if b != EXIT and room[b] <= TINY and turning[parcel, turn] > TINY:
                        goal[a], held_by[a] = now[a], b
                if now[a] < goal[a]:
                    advance = min(advance, volume * (end - now[a]) / claim[a])
                    for turn in range(net.turn_start[a], net.turn_start[a + 1]):
                        if net.turn_to[turn] != EXIT:
                            rate[net.turn_to[turn]] += claim[a] * turning[parcel, turn] / volume
                break
        if advance == np.inf:
            return
        for o in range(net.out_start[junction], net.out_start[junction + 1]):
            b = net.out_pipes[o]
            if room[b] > TINY and rate[b] > 0:
                advance = min(advance, room[b] / rate[b])
        for o in range(net.out_start[junction], net.out_start[junction + 1]):
            room[net.out_pipes[o]] -= advance * rate[net.out_pipes[o]]
        for i in range(first, last):
            a = net.in_pipes[i]
            if now[a] < goal[a]:
                parcel = int(np.floor(now[a]))
                end = min(parcel + 1.0, goal[a])
                reached = now[a] + advance * claim[a] / (entered[parcel + 1, a] - entered[parcel, a])
                now[a] = end if reached > end - 1e-11 else reached


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def transmit(
    net: Layout,
    routes: Routes,
    limits: Limits,
    flows: Floats,
    per_interval: int,
    timed: Ints,
    observed_front: Floats,
    pool: Floats,
    entered: Floats,
    left: Floats,
    front: Floats,
    turning: Floats,
    rows: Ints,
    held_by: Ints,
) -> int:
    """Load one day and return the number of steps run, or -1 if ``pool`` is too small to hold the queues.

    Args:
        flows: (paths, intervals) departures, spread evenly over ``per_interval`` steps.
        timed: (pipes,) column of ``observed_front``, or -1.
        observed_front: (steps + 1, timed links) fronts that are known and so not simulated; NaN elsewhere.
        pool: scratch for the streams of the parcels in transit.
        entered, left, front: (steps + 1, pipes) outputs: cumulative vehicles in and out, and the front.
        turning: (steps, turns) scratch: each parcel's volume by turn.
        rows: (steps, pipes) scratch: where in the pool each parcel is.
        held_by: (steps, pipes) output: the full link that stopped each pipe, or `OWN_EXIT`, or `NOTHING`.
    """
    n_pipes = len(net.lag)
    departing_steps = flows.shape[1] * per_interval
    base = net.stream_start[net.turn_start[:-1]].astype(np.int64)
    width = net.stream_start[net.turn_start[1:]] - base
    # A parcel's streams are one row of the pool, taken when its first vehicle enters. Once it has left, the row goes on
    # its pipe's list of spare rows, which is threaded through the rows themselves.
    spare, oldest, used = np.full(n_pipes, NO_ROW), np.zeros(n_pipes, np.int64), 0
    now, goal, room, rate = np.zeros(n_pipes), np.zeros(n_pipes), np.zeros(n_pipes), np.zeros(n_pipes)
    claim = np.zeros(n_pipes)
    entered[0], left[0], front[0] = 0.0, 0.0, -net.lag

    for k in range(len(turning)):
        on_network = 0.0
        for a in range(n_pipes):
            on_network += entered[k, a] - left[k, a]
            entered[k + 1, a], left[k + 1, a], front[k + 1, a] = entered[k, a], left[k, a], k + 1 - net.lag[a]
            rows[k, a], held_by[k, a] = NO_ROW, NOTHING
        turning[k] = 0.0
        period = limits.period[k]
        if k < departing_steps:
            # Departures are even, so all parcels of an interval share one row.
            if k % per_interval == 0:
                first, size = base[net.n_links], len(net.stream_to) - base[net.n_links]
                if used + size > len(pool):
                    return -1
                pool[used : used + size] = 0.0
                rows[k, net.n_links :] = used + base[net.n_links :] - first
                used += size
                for p in range(len(flows)):
                    a, volume = routes.pipes[routes.start[p]], flows[p, k // per_interval] / per_interval
                    pool[rows[k, a] + routes.first_stream[p]] += volume
                    turning[k, net.turn_start[a]] += volume
            for a in range(net.n_links, n_pipes):
                if k % per_interval:
                    rows[k, a], turning[k, net.turn_start[a]] = rows[k - 1, a], turning[k - 1, net.turn_start[a]]
                entered[k + 1, a] += turning[k, net.turn_start[a]]
        if k >= departing_steps and on_network < NEARLY_EMPTY and observed_front.shape[1] == 0:
            return k

        for junction in range(len(net.in_start) - 1):
            ins, outs = net.in_start[junction], net.out_start[junction]
            ins_end, outs_end = net.in_start[junction + 1], net.out_start[junction + 1]
            for o in range(outs, outs_end):
                b = net.out_pipes[o]
                rate[b] = 0.0
                if timed[b] >= 0 and not np.isnan(observed_front[k + 1, timed[b]]):
                    room[b] = np.inf
                else:
                    freed, then = 0.0, k + 1 - limits.wave_lag[b]
                    if then > 0:
                        whole = int(then)
                        freed = left[whole, b] + (then - whole) * (left[whole + 1, b] - left[whole, b])
                    room[b] = min(limits.entering[period, b], freed + limits.storage[b] - entered[k, b])
                    if room[b] < CLOSED:
                        room[b] = 0.0

            for i in range(ins, ins_end):
                a = net.in_pipes[i]
                at, limit, budget = front[k, a], k + 1 - net.lag[a], limits.leaving[period, a]
                known = timed[a] >= 0 and not np.isnan(observed_front[k + 1, timed[a]])
                if known:
                    limit, budget = min(observed_front[k + 1, timed[a]], k + 1 - net.min_lag[a]), np.inf
                now[a] = at
                if at < 0:
                    at = max(at, min(limit, 0.0))
                while at < limit:
                    parcel = int(at)
                    volume = entered[parcel + 1, a] - entered[parcel, a]
                    end = min(parcel + 1.0, limit)
                    if volume * (end - at) > budget + TINY:
                        end = limit = at + max(budget, 0.0) / volume
                        held_by[k, a] = OWN_EXIT
                    budget -= volume * (end - at)
                    for turn in range(net.turn_start[a], net.turn_start[a + 1]):
                        b = net.turn_to[turn]
                        if b != EXIT and known:
                            room[b] -= turning[parcel, turn] * (end - at)
                        elif b != EXIT:
                            rate[b] += turning[parcel, turn] * (end - at)
                    at = end
                goal[a] = at
                # Pipes claim room by what they have ready to send, which is their capacity once they are queued.
                # Claiming by capacity outright would let a connector's dummy value shut the roads out of a merge.
                claim[a] = limits.leaving[period, a] - budget + TINY
                if known:
                    now[a] = at

            for o in range(outs, outs_end):
                if rate[net.out_pipes[o]] > max(room[net.out_pipes[o]], 0.0) + TINY:
                    _share_supply(net, junction, entered, turning, claim, now, goal, room, rate, held_by[k])
                    break

            for i in range(ins, ins_end):
                a = net.in_pipes[i]
                front[k + 1, a] = goal[a]
                at = max(front[k, a], 0.0)
                while at < goal[a]:
                    # Two parcels at a time: in free flow that is all that leaves in a step.
                    parcel = int(at)
                    middle, end = min(parcel + 1.0, goal[a]), min(parcel + 2.0, goal[a])
                    share, next_share = middle - at, end - middle
                    after = parcel + 1 if next_share > 0 else parcel
                    at = end
                    for turn in range(net.turn_start[a], net.turn_start[a + 1]):
                        volume, b = share * turning[parcel, turn] + next_share * turning[after, turn], net.turn_to[turn]
                        left[k + 1, a] += volume
                        if b == EXIT or volume == 0.0:
                            continue
                        if rows[k, b] == NO_ROW:
                            if spare[b] != NO_ROW:
                                rows[k, b], spare[b] = spare[b], np.int64(pool[spare[b]])
                            elif used + width[b] <= len(pool):
                                rows[k, b], used = used, used + width[b]
                            else:
                                return -1
                            for s in range(rows[k, b], rows[k, b] + width[b]):
                                pool[np.uint64(s)] = 0.0
                        # An empty parcel has no row; it borrows the other's, with no weight.
                        w1, w2 = share * (rows[parcel, a] != NO_ROW), next_share * (rows[after, a] != NO_ROW)
                        one = np.uint64(rows[parcel, a] if w1 > 0 else rows[after, a])
                        two = np.uint64(rows[after, a] if w2 > 0 else rows[parcel, a])
                        to, shift = np.uint64(rows[k, b]), np.uint64(base[a])
                        first_u = np.uint64(net.stream_start[turn] - base[a])
                        last_u = np.uint64(net.stream_start[turn + 1] - base[a])
                        if net.in_step[turn]:  # a loop that the compiler can vectorise
                            to += net.stream_to[shift + first_u] - first_u
                            for u in range(first_u, last_u):
                                pool[to + u] += w1 * pool[one + u] + w2 * pool[two + u]
                        else:
                            for u in range(first_u, last_u):
                                pool[to + net.stream_to[shift + u]] += w1 * pool[one + u] + w2 * pool[two + u]
                while a < net.n_links and oldest[a] + 1 <= goal[a]:
                    if rows[oldest[a], a] != NO_ROW:
                        pool[rows[oldest[a], a]], spare[a] = spare[a], rows[oldest[a], a]
                    oldest[a] += 1

            for o in range(outs, outs_end):
                b = net.out_pipes[o]
                if rows[k, b] != NO_ROW:
                    for turn in range(net.turn_start[b], net.turn_start[b + 1]):
                        total, shift = 0.0, np.uint64(rows[k, b] - base[b] + net.stream_start[turn])
                        for u in range(np.uint64(net.stream_start[turn + 1] - net.stream_start[turn])):
                            total += pool[shift + u]
                        turning[k, turn] = total
                        entered[k + 1, b] += total
    return len(turning)
