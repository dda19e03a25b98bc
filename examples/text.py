"""An intent classifier: fitted, asked, taught a new intent, corrected, and frozen into a file.

python examples/text.py [train.csv test.csv]     (needs `pip install sentence-transformers`)

Each file has a header, and then a text and its class on each row, as Banking77 has (Casanueva et
al., PolyAI, CC BY 4.0). Without arguments, Banking77 is read from the folder `TKERNEL_DATA`.
"""

import csv
import os
import sys

import numpy as np
import torch
from sentence_transformers import SentenceTransformer

from tkernel_torch import TKernelHead

folder = os.path.join(os.environ.get("TKERNEL_DATA", "data"), "banking77")
paths = sys.argv[1:3] or [os.path.join(folder, name) for name in ("train.csv", "test.csv")]
embed = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2").encode


def read(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        _, *rows = filter(None, csv.reader(file))
    return embed([row[0] for row in rows]), np.array([row[1] for row in rows])


def ask(model, question):
    x = embed([question])
    print(question, "->", model.predict(x)[0] if model.familiarity(x) >= 0.01 else "none of these")


(x, y), (test_x, test_y) = map(read, paths)
torch.manual_seed(0)
head = TKernelHead().fit(x, y)  # the labels are names, and may come sorted
print(f"test accuracy: {(head.predict(test_x) == test_y).mean():.2%}")
ask(head, "My new card still has not arrived.")
ask(head, "Will it rain tomorrow?")

weather = ["What is the weather like?", "Is it going to rain?", "How cold is it outside?"]
weather += ["Do I need an umbrella tomorrow?", "Will it be sunny this weekend?"]
head.teach(embed(weather), ["weather"] * 5)  # a new intent
head.teach(embed(["The postman has brought nothing."]), ["card_arrival"])  # a correction

torch.save(head.freeze(), "intents.pt")
served = torch.load("intents.pt", weights_only=False)  # a pickle: open only your own
print(served.predict(embed(["Will it rain tomorrow?", "The postman has brought nothing."])))
