"""Verifies ES256 tokens with jwcrypto, and prints their claims."""
import json
import sys

from jwcrypto import jwk, jwt

task = json.load(sys.stdin)
key = jwk.JWK.from_pem(task["pem"].encode())
verified = [jwt.JWT(jwt=t, key=key, algs=["ES256"]) for t in task["tokens"]]
print(json.dumps([json.loads(token.claims) for token in verified]))
