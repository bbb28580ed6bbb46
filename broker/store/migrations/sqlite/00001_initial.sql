-- +goose Up

-- Single values: the Policy, the Grid's domain, its keys.
CREATE TABLE settings (
  name  TEXT PRIMARY KEY,
  value BLOB NOT NULL
);

-- head is the last event's seq. Up to swept, only the events of items remain.
CREATE TABLE topics (
  id       BIGINT PRIMARY KEY,
  node     TEXT NOT NULL UNIQUE,
  declared BOOLEAN NOT NULL,
  creator  TEXT NOT NULL,
  created  BIGINT NOT NULL,
  config   TEXT NOT NULL,
  head     BIGINT NOT NULL DEFAULT 0,
  swept    BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX topics_by_creator ON topics (creator);

-- The log. Times are microseconds since 1970.
CREATE TABLE events (
  topic     BIGINT NOT NULL,
  seq       BIGINT NOT NULL,
  kind      SMALLINT NOT NULL,
  at        BIGINT NOT NULL,
  uid       TEXT NOT NULL,
  item      TEXT NOT NULL,
  label     BIGINT NOT NULL,
  marked    BOOLEAN NOT NULL,
  publisher TEXT NOT NULL,
  origin    TEXT NOT NULL,
  scope     TEXT NOT NULL,
  payload   BLOB,
  PRIMARY KEY (topic, seq)
);

-- The events that a query returns. Each label is kept and counted on its own,
-- so that hidden items never push visible ones out.
CREATE TABLE items (
  topic BIGINT NOT NULL,
  label BIGINT NOT NULL,
  seq   BIGINT NOT NULL,
  item  TEXT NOT NULL,
  at    BIGINT NOT NULL,
  PRIMARY KEY (topic, label, seq)
) WITHOUT ROWID;
CREATE INDEX items_by_id ON items (topic, item);

CREATE TABLE item_counts (
  topic BIGINT NOT NULL,
  label BIGINT NOT NULL,
  n     BIGINT NOT NULL,
  PRIMARY KEY (topic, label)
) WITHOUT ROWID;

-- A subscription began after the event since, and is confirmed up to confirmed.
CREATE TABLE subscriptions (
  topic     BIGINT NOT NULL,
  address   TEXT NOT NULL,
  platform  TEXT NOT NULL,
  pending   BOOLEAN NOT NULL,
  muted     BOOLEAN NOT NULL,
  labels    TEXT NOT NULL,
  since     BIGINT NOT NULL,
  confirmed BIGINT NOT NULL,
  PRIMARY KEY (topic, address)
) WITHOUT ROWID;
CREATE INDEX subscriptions_by_platform ON subscriptions (platform, topic);
CREATE INDEX subscriptions_pending ON subscriptions (topic, address) WHERE pending;

CREATE TABLE affiliations (
  topic       BIGINT NOT NULL,
  platform    TEXT NOT NULL,
  affiliation TEXT NOT NULL,
  PRIMARY KEY (topic, platform)
) WITHOUT ROWID;
CREATE INDEX affiliations_by_platform ON affiliations (platform);

-- What changed in topics, subscriptions and affiliations, for those who cache them.
CREATE TABLE changes (
  seq      BIGINT PRIMARY KEY,
  topic    BIGINT NOT NULL,
  platform TEXT NOT NULL
) WITHOUT ROWID;

-- Hashes of events that must not be stored twice.
CREATE TABLE seen (
  topic BIGINT NOT NULL,
  hash  BLOB NOT NULL,
  at    BIGINT NOT NULL,
  PRIMARY KEY (topic, hash)
) WITHOUT ROWID;
CREATE INDEX seen_by_age ON seen (topic, at);

-- A topic repeats a source. creator is empty if a Topic resource declares that.
CREATE TABLE chains (
  topic   BIGINT NOT NULL,
  service TEXT NOT NULL,
  node    TEXT NOT NULL,
  creator TEXT NOT NULL,
  PRIMARY KEY (topic, service, node)
) WITHOUT ROWID;
