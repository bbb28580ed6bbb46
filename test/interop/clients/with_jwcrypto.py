"""Signs claim sets for the broker with jwcrypto, and verifies what the broker sends.

Usage: with_jwcrypto.py keygen FOLDER
       with_jwcrypto.py exchange FOLDER HTTPS-PORT RECEIVER-PORT CLAIM-SET...

FOLDER is the state of gridctl dev, and also holds app.crt and app.key for the receiver.
"""

import http.server
import json
import pathlib
import queue
import ssl
import sys
import threading
import urllib.request

from jwcrypto import jwe, jwk, jws, jwt

command, folder, *arguments = sys.argv[1:]
keys_file = pathlib.Path(folder, "idp-keys.json")
ALGORITHMS = {"RS256": {"kty": "RSA", "size": 2048}, "ES256": {"kty": "EC"}, "EdDSA": {"kty": "OKP", "crv": "Ed25519"}}


def keygen():
    keys = jwk.JWKSet()
    for algorithm, parameters in ALGORITHMS.items():
        keys.add(jwk.JWK.generate(kid=algorithm, **parameters))
    keys_file.write_text(keys.export())
    pathlib.Path(folder, "idp-public.json").write_text(keys.export(private_keys=False))


def start_receiver(port):
    received = queue.Queue()

    class Receiver(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            received.put(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(202)
            self.end_headers()

    server = http.server.HTTPServer(("127.0.0.1", int(port)), Receiver)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(f"{folder}/app.crt", f"{folder}/app.key")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return received


def exchange(https_port, receiver_port, *files):
    received = start_receiver(receiver_port)
    ours = jwk.JWKSet.from_json(keys_file.read_text())
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}),
        urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=f"{folder}/ca.crt")),
    )
    grid = f"https://127.0.0.1:{https_port}"
    theirs = jwk.JWKSet.from_json(opener.open(grid + "/.well-known/jwks.json").read())
    encryption_keys = [None] + [key for key in theirs["keys"] if key["use"] == "enc"]

    for file in files:
        for algorithm, encrypt_to in zip(ALGORITHMS, encryption_keys, strict=True):
            claims = json.loads(pathlib.Path(file).read_text())
            claims["jti"] += pathlib.Path(file).name + algorithm
            signed = jws.JWS(json.dumps(claims).encode())
            signed.add_signature(ours.get_key(algorithm), protected={"alg": algorithm, "kid": algorithm, "typ": "secevent+jwt"})
            token = signed.serialize(compact=True)
            if encrypt_to:
                header = {"alg": encrypt_to["alg"], "enc": "A256GCM", "cty": "JWT", "kid": encrypt_to["kid"]}
                token = jwe.JWE(token.encode(), protected=header, recipient=encrypt_to).serialize(compact=True)
            request = urllib.request.Request(grid + "/topics/signals/events", token.encode(), {"Content-Type": "application/secevent+jwt"})
            assert opener.open(request).status == 202

            expected = {"iss": "https://security-grid.example", "aud": "https://app.example"}
            reissued = json.loads(jwt.JWT(jwt=received.get(timeout=30), key=theirs, check_claims=expected).claims)
            assert (reissued["events"], reissued.get("sub_id")) == (claims["events"], claims.get("sub_id"))
            assert reissued["https://xmppgrid.dev/claims/origin"]["jti"] == claims["jti"]


{"keygen": keygen, "exchange": exchange}[command](*arguments)
print("done")
