"""Signs or verifies a delivery with PyPI's `standardwebhooks`, and prints the result as JSON."""

import json
import sys
from datetime import UTC, datetime

from standardwebhooks import Webhook

action, secret, body, given = sys.argv[1:]
if action == "sign":
    now = datetime.now(UTC)
    headers = {
        "webhook-id": given,
        "webhook-timestamp": str(int(now.timestamp())),
        "webhook-signature": Webhook(secret).sign(given, now, body),
    }
    print(json.dumps(headers))
else:
    print(json.dumps(Webhook(secret).verify(body, json.loads(given))))
