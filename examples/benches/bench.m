function bench
% A bench for darkhole in MATLAB's language: `darkhole run octave.ron`.
%
% To connect a laboratory, put your own devices in set_mirror and expose, and keep the rest. As it
% stands it simulates instrument.ron: one bumpy mirror in a square pupil, which is dark off its axes.
% Standard output carries the replies, so end each statement with `;` and print with fprintf(2, ...).

  lab = struct('actuators', 16, 'width', 49, 'height', 25);
  lab.bumps_nm = 2 * randn(lab.actuators);
  lab.heights_nm = zeros(lab.actuators);
  closed = false;
  while ~closed
    request = jsondecode(input('', 's'));
    reply = struct();
    try
      switch request.op
        case 'hello'
          % The cell keeps a single mirror's size a list within a list.
          reply = struct('protocol', 1, 'mirrors', {{[lab.actuators, lab.actuators]}}, 'frame', [lab.width, lab.height]);
        case 'set_mirrors'
          % The protocol runs row by row and MATLAB column by column, hence both transposes.
          lab = set_mirror(lab, reshape(request.heights_nm(1, :), lab.actuators, lab.actuators).');
        case 'expose'
          reply.counts = reshape(expose(lab, request.seconds, request.wavelength_nm).', 1, []);
        case 'close'
          closed = true;
        otherwise
          error('unknown op %s', request.op);
      end
    catch failure
      reply = struct('error', failure.message);
    end
    fprintf('%s\n', jsonencode(reply));
    if exist('OCTAVE_VERSION', 'builtin'), fflush(stdout); end
  end
end

function lab = set_mirror(lab, heights_nm)
% Takes (row, column), and returns once the mirror has settled.
  lab.heights_nm = heights_nm;
end

function counts = expose(lab, seconds, wavelength_nm)
% Gives counts as (row, column). NaN marks a bad pixel.
  centred = @(count) (0:count - 1).' - (count - 1) / 2;
  pupil = centred(64) / 64;  % in diameters
  influence = 0.2 .^ ((pupil * lab.actuators - centred(lab.actuators).') .^ 2);
  surface_nm = influence * (lab.heights_nm + lab.bumps_nm) * influence.';
  lens = @(pixels) exp(-2i * pi * (centred(pixels) / 3 * 635 / wavelength_nm) * pupil.');
  field = lens(lab.height) * exp(4i * pi * surface_nm / wavelength_nm) * lens(lab.width).' / 64^2;
  counts = 1e10 * seconds * abs(field) .^ 2;
  counts = round(counts + sqrt(counts) .* randn(size(counts)));
end
