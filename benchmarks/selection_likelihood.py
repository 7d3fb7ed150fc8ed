"""Heckman's likelihood beside statsmodels' probit and our two steps, on 100,000 simulated cases.

Run as ``python -m benchmarks.selection_likelihood``. Each time is the least CPU time of five, and
those of the outcome's fits include reading the table.
"""

import statsmodels.formula.api as smf

import gevlogit as gl
from benchmarks.selection import CASES, CHOICE, timed

#: The most that the likelihood may take, as a multiple of the probit and the two steps together.
TARGET = 3.0


def main():
    people = gl.datasets.simulate_occupations(CASES)
    people["works"] = (people["sector"] != "home").astype(int)

    def probit():
        return smf.probit(f"works ~ {CHOICE}", people).fit(disp=False)

    def outcome(method):
        formula = "np.log(wage) ~ educ + age"
        return gl.SelectionModel.from_formula(formula, people, selection=first).fit(method=method)

    first = probit()
    choice, two_steps, likelihood = (
        min(timed(*call)[1] for _ in range(5))
        for call in [(probit,), (outcome, "two-step"), (outcome, "ml")]
    )
    ratio = likelihood / (choice + two_steps)
    print("| probit (s) | two steps (s) | likelihood (s) | ratio | target |")
    print("|" + " ---: |" * 5)
    verdict = f"{TARGET:g}, {'met' if ratio <= TARGET else 'MISSED'}"
    print(f"| {choice:.2f} | {two_steps:.2f} | {likelihood:.2f} | {ratio:.1f} | {verdict} |")


if __name__ == "__main__":
    main()
