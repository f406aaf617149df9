"""One table from the rows of two runs, whose lanes cannot be paired since published results do not keep them."""

from collections.abc import Sequence

from spectrum_experiments.board.ranking import placed
from spectrum_experiments.scoring.results import Ranking, Row
from spectrum_experiments.scoring.rows import difference_in, unpaired_difference


def joined(table: Ranking, added: Sequence[Row], source: Ranking) -> Ranking:
    """`table` with the `added` rows of `source` in it. Two rows of one run keep the mark that their lanes gave."""
    own = {row.agent: row for row in added}
    paper = own.get(table.paper_agent) or table.row(table.paper_agent)
    marks = {pair: close for pair, close in _marks(table).items() if not own.keys() & set(pair)}
    marks |= {pair: close for pair, close in _marks(source).items() if own.keys() >= set(pair)}
    for name, row in own.items():
        if row.score is not None and row.difference is None and row is not paper:
            difference, bounds = unpaired_difference(row, paper)
            own[name] = row.replace(difference=difference, difference_ci=bounds)

    def is_close(row: Row, other: Row) -> bool:
        return marks.get((row.agent, other.agent), difference_in(table, row, other)[1][0] <= 0)

    rows = {row.agent: row for row in table.rows} | own
    return table.model_copy(update={"rows": placed(list(rows.values()), is_close)})


def _marks(ranking: Ranking) -> dict[tuple[str, str], bool]:
    """For each ranked row and the next one below it, whether the lead is within the noise."""
    ranked = [(row.rank, row) for row in ranking.rows if row.rank]
    return {
        (row.agent, next(other.agent for lower, other in ranked if lower > rank)): row.close
        for rank, row in ranked
        if rank < ranked[-1][0]
    }
