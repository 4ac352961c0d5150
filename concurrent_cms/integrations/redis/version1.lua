-- The actions of format version 1, which follow tickets.lua. The base is one saved sketch, and a
-- parcel has its ticket's id.
local MOST_PARCELS = 256

function actions.send(ticket, parcel) return land(ticket, parcel, MOST_PARCELS, tostring) end

-- The client has the log up to the id `seen`, and asks whether `witnessed` has been lost. The log's
-- first id is the base's. If `seen` is not in the log, the client starts again from the base.
function actions.read(witnessed, seen)
  local log = words('log')
  local index = index_of(log, seen)
  return {index and 'ok' or 'afresh', microseconds(), was_lost(log, witnessed) and 1 or 0,
          get('log'), parcels_after(log, index or 1), {not index and get('base') or nil}, 0}
end

-- The new base holds the old one and every parcel up to `through`.
function actions.compact(through, base)
  local log = words('log')
  local index = index_of(log, through) or 1
  if index > 1 then
    drop_parcels_through(log, index)
    set('base', base)
  end
  return {'ok'}
end

return run(unpack(ARGV, 3))
