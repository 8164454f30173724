"""The default intervals for x in Numba, from scenarios (A, b) on the orthant.

It has the library's jackknife, critical values and climb, for one size. It takes every cell for
regular and every noise for real, and checks nothing.
"""

from functools import cache

import numba
import numpy as np

from bench.baselines import pivot_to_solution
from jaxsvi._inference import quantiles

NONE, SMALL, ROOT_EPSILON = -1e300, 2.0**-39, 2.0**-26
BEAM, PATIENCE, MOST_VISITS = 16, 16, 1024
jit = numba.njit(fastmath=True, error_model="numpy")
inline = numba.njit(fastmath=True, error_model="numpy", inline="always")


@jit
def _left_out(A, values, J, R):
    """Each row's corrected value, leverage and curvature ratio."""
    n, q = values.shape
    first = values @ R.T
    change = np.zeros((n, q))
    for s in range(n):
        for i in range(q):
            for j in range(q):
                change[s, i] += A[s, i, j] * first[s, j]
    second, traces = change @ R.T, A.reshape(n, q * q) @ R.T.copy().ravel()
    dimension, T = n * np.sum(J * R.T), np.empty((n, q))
    for s in range(n):
        above = below = 0.0
        for i in range(q):
            above += change[s, i] * second[s, i]
            below += change[s, i] * first[s, i]
        ratio, trace = above / below if below else 0.0, traces[s]
        has_rank_one = abs(ratio - trace) <= ROOT_EPSILON
        is_exact = has_rank_one or abs(ratio * dimension - trace) <= ROOT_EPSILON
        factor = 1 / (1 - ratio) if has_rank_one or ratio * (trace - ratio) > 0 else 1.0
        for i in range(q):
            T[s, i] = values[s, i] + factor * change[s, i]
        if abs(trace) >= 0.5 and not is_exact:
            T[s] = np.linalg.solve(np.eye(q) - A[s] @ R, values[s])
    steps, leverage, curvature = T @ R.T, np.zeros(n), np.zeros(n)
    for s in range(n):
        whole = own = 0.0
        for i in range(q):
            whole += steps[s, i] * T[s, i]
            own += steps[s, i] * values[s, i]
        if whole:
            leverage[s] = min(max(1 - own / whole, 0), 1)
            curvature[s] = max(leverage[s] / whole, 0)
    return (T - steps @ J.T) * (n / (n - 1)), leverage, curvature


@jit
def _critical_values(effects, leverage, curvature_ratio, curvature, series, out):
    """From the rows' effects on one target."""
    n = len(effects)
    total = fourth = shares = unbiased = 0.0
    w = np.empty(n)
    for s in range(n):
        square = effects[s] ** 2
        total, fourth = total + square, fourth + square**2
        unbiased += square * (1 - max(leverage[s], 1 / n))
        w[s] = min(max(square * curvature_ratio[s] / curvature, 0), leverage[s])
        shares += w[s]
    w /= max(shares, 1)
    claims = np.where(curvature_ratio == 0, leverage, 0)
    if claims.sum():
        w += claims * min((1 - w.sum()) / claims.sum(), 1)
    left, spread = (1 - w.sum()) / n, 0.0
    for s in range(n):
        spread += (w[s] + left) ** 2 / max(1 - max(leverage[s], 1 / n), w[s] + left)
    most, out[:] = min(n - 1, n - leverage.sum()), 0
    for freedom, share in (
        (3 * total**2 / fourth - 1, 1.0),
        (1 / spread, unbiased / total * n / (n - 1)),
    ):
        point = (min(max(freedom, 1), most) ** -0.5 - 0.5) / 0.51
        logarithms, term, last = series[0].copy(), point, 1.0
        for k in range(1, len(series)):
            for rank in range(len(logarithms)):
                logarithms[rank] += term * series[k, rank]
            term, last = 2 * point * term - last, term
        for rank in range(len(logarithms)):
            out[rank + 1] = max(out[rank + 1], share * np.exp(logarithms[rank]))


def _climber(q):
    """A tableau's columns are J's, the noise's and the values, padded to whole registers."""
    wide, span = -(-q // 4) * 4, -(-(2 * q + 1) // 4) * 4

    def pivot_for(columns):
        @inline
        def pivot(T, k, row):
            inverse = 1 / T[k, k]
            for c in range(columns):
                row[c] = -inverse * T[k, c]
            row[k] = inverse
            for r in range(q):
                factor, T[r, k] = T[r, k], 0
                for c in range(columns):
                    T[r, c] += factor * row[c]
            for c in range(columns):
                T[k, c] = row[c]

        return pivot

    cross, sweep = pivot_for(span), pivot_for(wide)

    @inline
    def first_of(scores, sign):
        best, value = 0, sign * scores[0]
        for i in range(1, len(scores)):
            if sign * scores[i] > value:
                best, value = i, sign * scores[i]
        return best

    @jit
    def test(S, floor, j, way, critical, point, row, rounding):
        """The greatest accepted way * u_j; its variance and face; and the constraints met."""
        point[:] = 0
        active = met = rank = 0
        distance, multiplier, broken = 0.0, 0.0, -1
        while distance <= critical[q]:
            if broken < 0:
                worst = rounding
                for i in range(q):
                    if floor[i] - point[i] > worst and not active >> i & 1:
                        worst, broken = floor[i] - point[i], i
                if broken < 0:
                    break
            variance = S[broken, broken]
            step, turn = (floor[broken] - point[broken]) / variance, broken
            for i in range(q):
                if active >> i & 1 and S[i, broken] < -SMALL and point[i] < -step * S[i, broken]:
                    step, turn = max(-point[i] / S[i, broken], 0), i
            for i in range(q):
                point[i] += step * S[i, broken]
            distance += variance * step * (2 * multiplier + step)
            multiplier += step
            sweep(S, turn, row)
            active ^= 1 << turn
            if turn == broken:
                point[turn], multiplier, broken, rank = multiplier, 0.0, -1, rank + 1
            else:
                point[turn], rank = floor[turn], rank - 1
            met |= active
        end, end_variance, face, multiplier = NONE, 0.0, 0, 0.0
        while distance <= critical[q]:
            is_pinned = active >> j & 1
            variance, t = (0.0, way * floor[j]) if is_pinned else (S[j, j], way * point[j])
            step, turn = -NONE, -1
            for i in range(q):
                row[i] = rate = (-way if i == j else 0) if is_pinned else way * S[i, j]
                gap = point[i] - (0 if active >> i & 1 else floor[i])
                if rate < -SMALL and floor[i] > NONE and gap < -step * rate:
                    step, turn = max(-gap / rate, 0), i
            room = critical[min(rank + 1 - is_pinned, q)] - distance
            if room >= 0:
                reach = 0 if is_pinned else np.sqrt(multiplier**2 + room / variance) - multiplier
                end, end_variance, face = t + variance * min(reach, step), variance, active
            if turn < 0:
                break
            distance += variance * step * (2 * multiplier + step)
            if distance > critical[min(rank + 4, q)]:
                break
            for i in range(q):
                point[i] += step * row[i]
            multiplier += step
            sweep(S, turn, row)
            point[turn], rank = (floor[turn], rank - 1) if active >> turn & 1 else (0, rank + 1)
            active ^= 1 << turn
            met |= active
        return end, end_variance, face, met

    @jit
    def climb(start, is_basic, j, sign, critical, clipped_at):
        """How far the target can go the way of `sign`. A cell's bits are the kinks crossed."""
        T, S, columns = start.copy(), np.zeros((q, wide)), np.zeros((q, wide))
        row, point, floor = np.empty(span), np.empty(q), np.empty(q)
        spread, scale, with_target = np.empty(q), np.empty(q), np.empty(q)
        seen, cells = np.zeros(1 << q, np.bool_), np.zeros(2 * BEAM, np.int64)
        scores, priority = np.empty((2 * BEAM, q)), np.full(2 * BEAM, NONE)
        here = cell = beam = visits = idle = 0
        best, is_rugged, reach = NONE, False, np.sqrt(critical[4])
        beyond = -1 / abs(start[j, j])
        shift = start[j, 2 * q] if is_basic else 0.0
        origin = 0.0 if is_basic else sign * beyond * start[j, 2 * q]
        while True:
            for i in range(q):
                if (here ^ cell) >> i & 1:
                    cross(T, i, row)
            here = cell
            for i in range(q):
                square = 0.0
                for m in range(q):
                    square += T[i, q + m] ** 2
                spread[i] = np.sqrt(square)
                scale[i] = 1 / spread[i]
                floor[i] = -T[i, 2 * q] * scale[i]
                for m in range(q):
                    columns[m, i] = T[i, q + m] * scale[i]
            for i in range(q):
                for c in range(wide):
                    S[i, c] = 0
                for m in range(q):
                    factor = columns[m, i]
                    for c in range(wide):
                        S[i, c] += factor * columns[m, c]
                with_target[i] = S[i, j]
            if is_basic:
                floor[j] = NONE
            factor = 1.0 if is_basic != cell >> j & 1 else beyond
            way, own = sign * np.sign(factor), abs(factor) * spread[j]
            target = sign * (factor * T[j, 2 * q] - shift) - origin
            end, variance, face, met = test(S, floor, j, way, critical, point, row, 8 * SMALL)

            accepts = end > NONE
            height = target + end * own if accepts else 0.0
            gain, margin = height - best, ROOT_EPSILON * abs(height)
            if accepts and (gain > margin or (variance == 0 and gain >= -margin)):
                idle = 0
            elif beam == 0:
                idle += 1
            if accepts:
                best = max(best, height)
                is_rugged |= variance <= 0.01 and not face >> j & 1

            highest, hopeful = first_of(priority[:BEAM], -1), BEAM + first_of(priority[BEAM:], -1)
            size, hope = 0.0, NONE
            for i in range(q):
                effect = factor * T[j, i] + (1 + beyond - factor if i == j and not is_basic else 0)
                added, forecast = sign * effect * spread[i] / T[i, i], NONE
                if met >> i & 1 or (accepts and abs(added) >= own / 4 and -floor[i] <= reach):
                    rate = -own * way * with_target[i]
                    rest = max(own**2 - rate**2, 0)
                    steepness = np.sqrt(((rate + added) ** 2 + rest) / critical[1])
                    step = max((rate + added) / steepness, -floor[i])
                    forecast = target + rate * step + added * (step + floor[i])
                    forecast += np.sqrt(rest * max(critical[1] - step**2, 0))
                    forecast = forecast if accepts else min(forecast, 0)
                    size, hope = max(size, abs(forecast)), max(hope, forecast)
                scores[hopeful, i] = forecast
            for i in range(q):
                scores[highest, i] = scores[hopeful, i] + 3 * size * (face >> i & 1)
            height -= visits * SMALL * (abs(height) or 1)
            priority[highest], priority[hopeful] = height if hope > NONE else NONE, hope
            cells[highest] = cells[hopeful] = cell
            seen[cell], visits, last_beam = True, visits + 1, beam

            while seen[cell]:
                highest = first_of(priority[:BEAM], 1)
                hopeful = BEAM + first_of(priority[BEAM:], 1)
                climbs = (idle < PATIENCE or is_rugged) and priority[highest] > NONE
                leaps = priority[hopeful] > max(3 * best, NONE)
                if not (climbs or leaps) or visits == MOST_VISITS or best + origin >= clipped_at:
                    return best + origin
                beam = int(leaps and (last_beam == 0 or not climbs))
                chosen = hopeful if beam else highest
                facet = first_of(scores[chosen], 1)
                cell, scores[chosen, facet] = cells[chosen] ^ 1 << facet, NONE
                left = scores[chosen, first_of(scores[chosen], 1)]
                if beam or left == NONE:
                    priority[chosen] = left

    return span, climb


@cache
def intervals(n, q, level=0.95):
    """A function of batches of A and b, which gives the low and the high ends."""
    span, climb = _climber(q)
    series = np.ascontiguousarray(quantiles.conditional(level, q, n - 1, 1).series)

    @jit
    def of_one(A, b, low, high):
        J, offset = A.sum(axis=0) / n, b.sum(axis=0) / n
        table, basic = np.empty((q, q + 1)), np.zeros(q, np.bool_)
        table[:, :q], table[:, q] = J, offset
        pivot_to_solution(table, basic, q)
        x, response = np.where(basic, table[:, q], 0), np.eye(q)
        for j in range(q):
            if basic[j]:
                response[:, j] = -table[:, j]
        values = (A.reshape(n * q, q) @ x).reshape(n, q) + b - (J @ x + offset)
        U, leverage, ratio = _left_out(A, values, J, response * basic.reshape(q, 1) / -n)
        start = np.zeros((q, span))
        start[:, :q], start[:, 2 * q] = table[:, :q], table[:, q]
        start[:, q : 2 * q] = response @ np.linalg.cholesky(U.T @ U * (n - 1) / n**3)
        effects, slopes, critical = response @ U.T, response @ J, np.empty(q + 1)
        for j in range(q):
            curvature = n * (slopes[j] @ response[j])
            _critical_values(effects[j], leverage, ratio, curvature, series, critical)
            low[j] = max(x[j] - max(climb(start, basic[j], j, -1.0, critical, x[j]), 0), 0)
            high[j] = x[j] + max(climb(start, basic[j], j, 1.0, critical, -NONE), 0)

    @numba.njit(parallel=True)
    def of_all(As, bs):
        low, high = np.empty((len(bs), q)), np.empty((len(bs), q))
        for r in numba.prange(len(bs)):
            of_one(As[r], bs[r], low[r], high[r])
        return low, high

    return of_all
