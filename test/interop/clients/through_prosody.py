"""Uses a grid's topic as a client of Prosody, and feeds a chain from a Prosody node.

Usage: through_prosody.py CA-FILE PORT
"""

import asyncio
import sys
import xml.etree.ElementTree as ET

import slixmpp

GRID, PROSODY = "broker.security-grid.example", "broker.prosody.example"
ca_file, port = sys.argv[1:]


def incident(number):
    return ET.fromstring(f'<IODEF-Document xmlns="urn:ietf:params:xml:ns:iodef-2.0">{number}</IODEF-Document>')


async def main():
    client = slixmpp.ClientXMPP("analyst@prosody.example", "password", sasl_mech="PLAIN")
    client.register_plugin("xep_0060")
    client.ca_certs = ca_file
    events = asyncio.Queue()
    for event in ("pubsub_publish", "pubsub_retract"):
        client.add_event_handler(event, events.put_nowait)
    client.connect(("127.0.0.1", int(port)))
    await client.wait_until("session_start", 20)
    client.send_presence()
    pubsub = client["xep_0060"]

    await pubsub.subscribe(GRID, "incidents")
    await pubsub.publish(GRID, "incidents", id="direct", payload=incident(1))
    message = await events.get()
    assert (message["from"], message["pubsub_event"]["items"]["item"]["id"]) == (GRID, "direct")

    await pubsub.subscribe(GRID, "repeated")
    await pubsub.create_node(PROSODY, "advisories")
    while GRID not in str(await pubsub.get_node_subscriptions(PROSODY, "advisories")):
        await asyncio.sleep(0.1)
    await pubsub.publish(PROSODY, "advisories", id="chained", payload=incident(2))
    message = await events.get()
    item = message["pubsub_event"]["items"]["item"]
    assert (message["from"], item["id"], item["payload"].text) == (GRID, "chained", "2")
    assert message.xml.find(".//{http://jabber.org/protocol/address}address").attrib == {"type": "ofrom", "jid": PROSODY}

    await pubsub.retract(PROSODY, "advisories", "chained", notify=True)
    message = await events.get()
    assert [(child.name, child["id"]) for child in message["pubsub_event"]["items"]] == [("retract", "chained")], message
    await client.disconnect()
    print("done")


asyncio.run(asyncio.wait_for(main(), 90))
