"""The table in section 8 of Moré's paper, beside the published numbers."""

from published import MORE_TABLE, more_cell

from immopt import uctpget

print("Evaluations here (and in the paper). FC is a failure to converge within 500 evaluations to one of")
print("the paper's limits, and * marks a cell that does not reproduce.")
print(f"{'':32}{'x0':>12}{'10 x0':>13}{'100 x0':>13}")
same = 0
for pno, scalings in MORE_TABLE.items():
    for scaling, published in scalings.items():
        cells = []
        for factor, theirs in zip((1, 10, 100), published, strict=True):
            ours = more_cell(pno, factor, scaling)
            same += ours == theirs
            cells.append(f"{ours or 'FC'} ({theirs or 'FC'}){' *'[ours != theirs]}".rjust(13))
        name = uctpget(pno, 20 if pno == 14 else None).par.name
        print(f"{name:21}{scaling:11}" + "".join(cells))
print(f"{same} of 36 cells reproduce. The paper does not give its first radius or its rule for carrying λ over.")
