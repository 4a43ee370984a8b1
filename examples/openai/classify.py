"""Asks an OpenAI-compatible chat endpoint one yes-or-no question about each of many texts."""

import json
import os
import random
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

CONCURRENCY = 64
ATTEMPTS = 6
TIMEOUT_SECONDS = 60
MAX_WAIT_SECONDS = 30
RETRIED_STATUSES = {429, 500, 502, 503, 504}


@dataclass(frozen=True)
class Question:
    url: str
    model: str
    prompt: str

    def ask(self, text: str) -> bool:
        """Asks about one text, and again if the endpoint is busy."""
        for attempt in range(1, ATTEMPTS):
            try:
                return self.ask_once(text)
            except urllib.error.HTTPError as refusal:
                if refusal.code not in RETRIED_STATUSES:
                    raise
                wait = pause(attempt, refusal.headers.get("Retry-After"))
                refusal.close()
                time.sleep(wait)
        return self.ask_once(text)

    def ask_once(self, text: str) -> bool:
        messages = [
            {"role": "system", "content": f"{self.prompt} Answer only yes or no."},
            {"role": "user", "content": text},
        ]
        body = {"model": self.model, "temperature": 0, "messages": messages}
        request = urllib.request.Request(
            f"{self.url.rstrip('/')}/chat/completions",
            json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        if key := os.environ.get("OPENAI_API_KEY"):
            request.add_unredirected_header("Authorization", f"Bearer {key}")
        with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
            reply = json.load(response)["choices"][0]["message"]["content"]
        return str(reply).strip().lower().startswith("yes")


def pause(attempt: int, retry_after: str | None) -> float:
    """The seconds to wait: what the endpoint asked for, or else ever longer."""
    try:
        seconds = max(0.0, float(retry_after or ""))
    except ValueError:
        seconds = 2.0**attempt / 4
    return min(seconds, MAX_WAIT_SECONDS) * random.uniform(1, 1.25)


def classify(
    question: Question, texts: list[str | None], paid: dict[str, bool]
) -> list[bool | None]:
    """One answer for each text, in order.

    If a request fails for good, the others' answers stay in `paid` for the retry.
    """

    def pay(text: str) -> None:
        paid[text] = question.ask(text)

    due = {text for text in texts if text is not None and text not in paid}
    with ThreadPoolExecutor(CONCURRENCY) as pool:
        requests = [pool.submit(pay, text) for text in due]
    for request in requests:
        request.result()
    answers = [None if text is None else paid[text] for text in texts]
    for text in texts:
        if text is not None:
            paid.pop(text, None)
    return answers
