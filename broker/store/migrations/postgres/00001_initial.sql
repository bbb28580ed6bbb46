-- The tables that SQLite has too are described in its migration.
-- +goose Up

CREATE TABLE settings (
  name  TEXT COLLATE "C" PRIMARY KEY,
  value BYTEA NOT NULL
);

CREATE TABLE topics (
  id       BIGINT PRIMARY KEY,
  node     TEXT COLLATE "C" NOT NULL UNIQUE,
  declared BOOLEAN NOT NULL,
  creator  TEXT COLLATE "C" NOT NULL,
  created  BIGINT NOT NULL,
  config   TEXT COLLATE "C" NOT NULL,
  head     BIGINT NOT NULL DEFAULT 0,
  swept    BIGINT NOT NULL DEFAULT 0
) WITH (fillfactor = 50);
CREATE INDEX topics_by_creator ON topics (creator);

CREATE TABLE events (
  topic     BIGINT NOT NULL,
  seq       BIGINT NOT NULL,
  kind      SMALLINT NOT NULL,
  at        BIGINT NOT NULL,
  uid       TEXT COLLATE "C" NOT NULL,
  item      TEXT COLLATE "C" NOT NULL,
  label     BIGINT NOT NULL,
  marked    BOOLEAN NOT NULL,
  publisher TEXT COLLATE "C" NOT NULL,
  origin    TEXT COLLATE "C" NOT NULL,
  scope     TEXT COLLATE "C" NOT NULL,
  payload   BYTEA,
  PRIMARY KEY (topic, seq)
);

CREATE TABLE items (
  topic BIGINT NOT NULL,
  label BIGINT NOT NULL,
  seq   BIGINT NOT NULL,
  item  TEXT COLLATE "C" NOT NULL,
  at    BIGINT NOT NULL,
  PRIMARY KEY (topic, label, seq)
);
CREATE INDEX items_by_id ON items (topic, item);

CREATE TABLE item_counts (
  topic BIGINT NOT NULL,
  label BIGINT NOT NULL,
  n     BIGINT NOT NULL,
  PRIMARY KEY (topic, label)
);

CREATE TABLE subscriptions (
  topic     BIGINT NOT NULL,
  address   TEXT COLLATE "C" NOT NULL,
  platform  TEXT COLLATE "C" NOT NULL,
  pending   BOOLEAN NOT NULL,
  muted     BOOLEAN NOT NULL,
  labels    TEXT COLLATE "C" NOT NULL,
  since     BIGINT NOT NULL,
  confirmed BIGINT NOT NULL,
  PRIMARY KEY (topic, address)
);
CREATE INDEX subscriptions_by_platform ON subscriptions (platform, topic);
CREATE INDEX subscriptions_pending ON subscriptions (topic, address) WHERE pending;

CREATE TABLE affiliations (
  topic       BIGINT NOT NULL,
  platform    TEXT COLLATE "C" NOT NULL,
  affiliation TEXT COLLATE "C" NOT NULL,
  PRIMARY KEY (topic, platform)
);
CREATE INDEX affiliations_by_platform ON affiliations (platform);

CREATE TABLE changes (
  seq      BIGINT PRIMARY KEY,
  topic    BIGINT NOT NULL,
  platform TEXT COLLATE "C" NOT NULL
);

CREATE TABLE seen (
  topic BIGINT NOT NULL,
  hash  BYTEA NOT NULL,
  at    BIGINT NOT NULL,
  PRIMARY KEY (topic, hash)
);
CREATE INDEX seen_by_age ON seen (topic, at);

CREATE TABLE chains (
  topic   BIGINT NOT NULL,
  service TEXT COLLATE "C" NOT NULL,
  node    TEXT COLLATE "C" NOT NULL,
  creator TEXT COLLATE "C" NOT NULL,
  PRIMARY KEY (topic, service, node)
);

-- Each broker's lease, with the revision of the Policy that it enforces. The live
-- one that joined first does the work that must run once.
CREATE TABLE replicas (
  id       TEXT PRIMARY KEY,
  grid     TEXT NOT NULL,
  revision BIGINT NOT NULL,
  joined   TIMESTAMPTZ NOT NULL,
  expires  TIMESTAMPTZ NOT NULL
);

-- Which replica has each bound resource.
CREATE TABLE sessions (
  address  TEXT PRIMARY KEY,
  platform TEXT NOT NULL,
  replica  TEXT NOT NULL,
  since    BIGINT NOT NULL
);
CREATE INDEX sessions_by_platform ON sessions (platform);

-- Stanzas on their way to another replica, or to all where replica is empty.
CREATE TABLE relay (
  seq     BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  replica TEXT NOT NULL,
  at      TIMESTAMPTZ NOT NULL DEFAULT now(),
  content BYTEA NOT NULL
);
