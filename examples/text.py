"""A text classifier on sentence embeddings, with nothing to tune.

python examples/text.py [train.csv test.csv]     (needs `pip install sentence-transformers`)

Each file has a header, and then a text and its class on each row, as Banking77 has (Casanueva et
al., PolyAI, CC BY 4.0). Without arguments, Banking77 is read from the folder `TKERNEL_DATA`.
"""

import csv
import os
import sys

import torch
from sentence_transformers import SentenceTransformer

from tkernel_torch import TKernelHead

folder = os.path.join(os.environ.get("TKERNEL_DATA", "data"), "banking77")
paths = sys.argv[1:3] or [os.path.join(folder, name) for name in ("train.csv", "test.csv")]
encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
classes = {}


def read(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        _, *rows = filter(None, csv.reader(file))
    labels = [classes.setdefault(row[1], len(classes)) for row in rows]
    return encoder.encode([row[0] for row in rows], convert_to_tensor=True), torch.tensor(labels)


(x, y), (test_x, test_y) = map(read, paths)
torch.manual_seed(0)
head = TKernelHead(len(classes)).to(x.device).fit(x, y)  # the rows may come sorted by class
print(f"test accuracy: {(head(test_x).argmax(1).cpu() == test_y).float().mean():.2%}")

question = "My new card still has not arrived."
chances = head.predict_proba(encoder.encode([question], convert_to_tensor=True))[0]
print(f"{question} -> {list(classes)[chances.argmax()]} ({chances.max():.0%})")
