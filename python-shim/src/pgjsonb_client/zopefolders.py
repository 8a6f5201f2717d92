"""Putting an item back into a Zope folder, with what Plone's delete events took from the site.

Zope and Plone are optional, so their modules are used only if the application has loaded them.
"""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any


def unwrapped(item: Any) -> Any:
    """An object without its acquisition wrapper."""
    return getattr(item, "aq_base", item)


def is_folder(item: Any) -> bool:
    return hasattr(type(unwrapped(item)), "_setObject")


def contents(item: Any) -> Iterator[Any]:
    """An item and all the items below it."""
    yield item
    if is_folder(item):
        for child in item.objectValues():
            yield from contents(child)


def holds(folder: Any, item: Any) -> bool:
    """Whether an item is in a folder, which is more than being referred to by it."""
    if not is_folder(folder) or not hasattr(item, "getId"):
        return False
    name = item.getId()
    return unwrapped(folder._getOb(name, None)) is item and name in folder.objectIds()


def put_back(folder: Any, name: str, item: Any, old_folder: Any) -> Any:
    """Add an item as Zope does, and return it wrapped. `old_folder` is the folder in a historical connection."""
    if _is_whole_site(item):
        folder._setObject(name, item, set_owner=0, suppress_events=True)
        return folder._getOb(name)
    past = old_folder._p_jar
    with _site_of(folder):
        items = list(contents(item.__of__(folder)))
        dates = [(each, getattr(unwrapped(each), "modification_date", None)) for each in items]
        # The add events index relations by their ids, so those must be right first.
        relations = _mend_relations(_restore_intids(items, past), past)
        folder._setObject(name, item, set_owner=0)
        _restore_position(folder, name, old_folder)
        _restore_dates(dates)
        _reindex_relations(relations)
        _complete_catalog(folder._getOb(name), past)
    return folder._getOb(name)


def forget_old_objects() -> None:
    """Empty Dexterity's cache on the request. It goes by oid, so it would hand out those of a closed connection."""
    if (dexterity := sys.modules.get("plone.dexterity.content")) and hasattr(dexterity, "ASSIGNABLE_CACHE_KEY"):
        getattr(dexterity.getRequest(), dexterity.ASSIGNABLE_CACHE_KEY, {}).clear()


def _is_whole_site(item: Any) -> bool:
    """A Plone site comes back with its own catalogs and version history, which add events could only spoil."""
    cmf = sys.modules.get("Products.CMFCore.interfaces")
    return cmf is not None and cmf.ISiteRoot.providedBy(item)


def _site_of(folder: Any) -> Any:
    """Make the folder's site the current one. Without it, Plone would silently index nothing."""
    if hooks := sys.modules.get("zope.component.hooks"):
        is_site = sys.modules["zope.component.interfaces"].ISite.providedBy
        for parent in getattr(getattr(folder, "aq_inner", None), "aq_chain", ()):
            if is_site(parent):
                return hooks.site(parent)
    return nullcontext()


def _utility(module: str, interface: str) -> Any:
    if module not in sys.modules or "zope.component" not in sys.modules:
        return None
    return sys.modules["zope.component"].queryUtility(getattr(sys.modules[module], interface))


def _intids() -> Any:
    return _utility("zope.intid.interfaces", "IIntIds")


def _relation_catalog() -> Any:
    return _utility("zc.relation.interfaces", "ICatalog")


def _as_it_was(tool: Any, past: Any) -> Any:
    """A tool in the historical connection. None if there is no such tool, or there was none."""
    if tool is None or tool._p_oid is None or tool._p_jar.db() is not past.db():
        return None
    return past.get(tool._p_oid) if past.db().storage.loadBefore(tool._p_oid, past.before) else None


def _restore_intids(items: list[Any], past: Any) -> dict[int, int]:
    """Register the items under the integer ids that relations know them by. Return each old id's new one."""
    intids = _intids()
    if (old_intids := _as_it_was(intids, past)) is None:
        return {}
    key_of = sys.modules["zope.keyreference.interfaces"].IKeyReference
    ids = {}
    for each in items:
        key = key_of(each, None)
        if key is None or (old_id := old_intids.ids.get(key)) is None:
            continue
        if key not in intids.ids and old_id not in intids.refs:
            intids.refs[old_id] = key
            intids.ids[key] = old_id
        ids[old_id] = intids.register(each)
    return ids


def _mend_relations(ids: dict[int, int], past: Any) -> dict[int, Any]:
    """Point the relations that the deletion broke at their targets again. Return them by their own ids."""
    if (old_catalog := _as_it_was(_relation_catalog(), past)) is None:
        return {}
    mended = {}
    for old_id, new_id in ids.items():
        for token in old_catalog.findRelationTokens({"to_id": old_id}):
            relation = _intids().queryObject(token)
            if relation is not None and relation.isBroken():
                relation.to_id = new_id
                mended[token] = relation
    return mended


def _reindex_relations(relations: dict[int, Any]) -> None:
    catalog = _relation_catalog()
    for token, relation in relations.items():
        if token in catalog.getRelationTokens():  # otherwise its source has dropped it since
            catalog.index_doc(token, relation)


def _restore_position(folder: Any, name: str, old_folder: Any) -> None:
    """Move an item behind the nearest of those that it followed, if the folder has an order."""
    if not hasattr(unwrapped(folder), "moveObjectToPosition"):
        return
    old_names = list(old_folder.objectIds())
    positions = {other: position for position, other in enumerate(folder.objectIds())}
    if name in old_names:
        followed = [other for other in old_names[: old_names.index(name)] if other in positions]
        folder.moveObjectToPosition(name, positions[followed[-1]] + 1 if followed else 0, suppress_events=True)


def _restore_dates(dates: list[tuple[Any, Any]]) -> None:
    """Plone's add events count as a modification."""
    for item, date in dates:
        if date is not None and item.modification_date != date:
            item.modification_date = date
            item.reindexObject(idxs=["modified", "Date"])


def _complete_catalog(item: Any, past: Any) -> None:
    """Index what was indexed below the item and gets no add event, such as comments."""
    catalog = _utility("Products.CMFCore.interfaces", "ICatalogTool")
    if catalog is None:
        return
    sys.modules["Products.CMFCore.indexing"].processQueue()  # while the site is the current one
    if (old_catalog := _as_it_was(catalog, past)) is None:
        return
    prefix = "/".join(item.getPhysicalPath()) + "/"
    for path in old_catalog._catalog.uids.keys(prefix, prefix + chr(sys.maxunicode)):
        if catalog.getrid(path) is None and (below := item.unrestrictedTraverse(path[len(prefix) :], None)) is not None:
            catalog.catalog_object(below, path)
