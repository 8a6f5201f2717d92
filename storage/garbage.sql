-- One word of a set of oids that has some which pack has removed or condemned, and those oids' bits.
SELECT wanted.word, garbage.bits
FROM unnest(@oid_words::bigint[], @oid_masks::bigint[]) AS wanted (word, mask)
CROSS JOIN LATERAL (
    SELECT wanted.mask & (removed | CASE WHEN (SELECT sweeping FROM pgjsonb_pack) THEN pending ELSE 0 END) AS bits
    FROM pgjsonb_garbage WHERE word = wanted.word LIMIT 1
) AS garbage
WHERE garbage.bits <> 0 LIMIT 1
