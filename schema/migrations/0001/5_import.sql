-- The import that filled this database. It loads the first source_end bytes of its file
-- in bulk, while pgjsonb_database.loading is set, and commits the rest one by one.
CREATE TABLE pgjsonb_import (
    only_row   boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    source_end bigint NOT NULL,
    digest     bytea  NOT NULL, -- of those transactions' places, tids and statuses
    indexes    text[] NOT NULL  -- dropped for the load, and built after it
);
